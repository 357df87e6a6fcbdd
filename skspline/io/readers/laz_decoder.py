"""Decoding LAZ with lazrs, in a process of its own.

lazrs holds the interpreter's lock, so threads cannot share the work, and its own threads do not
survive a fork. A damaged file can also make it panic or abort. A child process settles all three.
This file is that child's program, and imports little so that it starts in milliseconds.
"""

import marshal
import os
import sys
from collections.abc import Iterator

# A run of chunks: where it starts in the file, and each chunk's number of points and of bytes.
Run = tuple[int, list[tuple[int, int]]]


def decode(path: str, settings: bytes, runs: list[Run], layers: int) -> Iterator[bytearray]:
    """The point records of each run. Chunks of 0 bytes are decoded as one stream from the first."""
    import lazrs

    record_size = lazrs.LazVlr(settings).item_size()
    selection, stream = lazrs.DecompressionSelection(layers), None
    with open(path, "rb") as file:
        for offset, chunks in runs:
            records = bytearray(record_size * sum(count for count, _ in chunks))
            if size := sum(size for _, size in chunks):
                # Not by seek(point), which lands on the wrong point if chunks vary in size.
                file.seek(offset)
                data = file.read(size)
                lazrs.decompress_points_with_chunk_table(data, settings, records, chunks, selection)
            else:
                if stream is None:
                    file.seek(offset)
                    stream = lazrs.LasZipDecompressor(file, settings, selection)
                stream.decompress_many(records)
            yield records


def decode_apart(path: str, settings: bytes, runs: list[Run], layers: int) -> Iterator[bytes]:
    """As `decode`, from a child process. A failure of any kind is a ValueError."""
    import subprocess

    import lazrs

    # Inside QGIS or a frozen program, the executable is that program.
    is_python = os.path.basename(sys.executable or "").lower().startswith("python")
    if not is_python or not os.path.isfile(__file__):
        yield from _decode_here(path, settings, runs, layers)
        return
    record_size = lazrs.LazVlr(settings).item_size()
    with subprocess.Popen(
        [sys.executable, "-P", "-S", __file__, os.path.dirname(lazrs.__path__[0])],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        env=os.environ | {"RAYON_NUM_THREADS": "1", "RUST_BACKTRACE": "0"},
    ) as child:
        assert child.stdin and child.stdout and child.stderr
        try:
            _widen(child.stdout.fileno())
            child.stdin.write(marshal.dumps((path, settings, runs, layers)))
            child.stdin.close()
            for _, chunks in runs:
                size = record_size * sum(count for count, _ in chunks)
                if len(records := child.stdout.read(size)) < size:
                    lines = child.stderr.read().decode(errors="replace").strip().splitlines()
                    raise ValueError(f"the decoder stopped ({(lines or ['killed'])[-1]}).")
                yield records
        finally:
            child.kill()


def _decode_here(path: str, settings: bytes, runs: list[Run], layers: int) -> Iterator[bytes]:
    try:
        yield from map(bytes, decode(path, settings, runs, layers))
    except BaseException as error:
        if type(error).__name__ not in ("LazrsError", "PanicException"):  # a panic is no Exception
            raise
        raise ValueError(f"the decoder stopped ({error}).") from None


def _widen(pipe: int) -> None:
    """Let the child get a megabyte ahead, where the system allows it."""
    if sys.platform == "linux":
        import fcntl
        from contextlib import suppress

        with suppress(OSError):
            fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, 2**20)


if __name__ == "__main__":
    sys.path.append(sys.argv[1])
    for decoded in decode(*marshal.load(sys.stdin.buffer)):
        sys.stdout.buffer.write(decoded)
        sys.stdout.buffer.flush()
