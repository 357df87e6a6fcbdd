"""Which options suit the kind of values that ``skspline grid`` is told it has."""

import argparse

from skspline.fitting import losses

# Layers that are read from the errors.
OF_ERRORS = ("std", "quantiles", "exceedance")
NOT_FOR_CLASSES = (
    *("values", "by", "sigma", "loss", "period", "offsets", "adaptive", "bounds", "breaklines"),
    *("quantiles", "exceedance", "derivatives", "plot"),
)


def is_robust(args: argparse.Namespace) -> bool:
    if args.loss is None:
        return False
    from skspline.fitting.robust import RobustLoss

    return isinstance(losses.named(args.loss), RobustLoss)


def check_kind_of_values(args: argparse.Namespace) -> None:
    """Refuse, before any point is read, what would do nothing or fail after the fit."""
    for option in OF_ERRORS:
        if getattr(args, option) and args.uncertainty is False:
            raise ValueError(f"--{option} needs the errors that --no-uncertainty leaves out.")
    for option in NOT_FOR_CLASSES if args.classify else ():
        if getattr(args, option) is not None:
            raise ValueError(f"--{option} cannot be used with --classify.")
    is_quantile = args.loss == "quantile"
    problems = {
        "--classify needs --method eb-spline.": args.classify and args.method != "eb-spline",
        "--power needs --loss tweedie.": args.power is not None and args.loss != "tweedie",
        "--loss quantile and --quantile need each other. For the quantiles of a new measurement "
        "under another loss, use --quantiles.": is_quantile != (args.quantile is not None),
        "--loss quantile fits one quantile, and so gives no --quantiles or --exceedance.": (
            is_quantile and (args.quantiles or args.exceedance)
        ),
        "--quantiles takes numbers between 0 and 1, without the ends.": not all(
            0 < level < 1 for level in args.quantiles or ()
        ),
        "No direction exceeds another, so --period gives no --exceedance.": (
            args.period and args.exceedance
        ),
        "--offsets needs --groups, the column of the tracks or flight lines.": (
            args.offsets and not args.groups
        ),
        "--rejected lists what a robust fit ignores. Add --loss huber or tukey.": (
            args.rejected and not is_robust(args)
        ),
    }
    for message, applies in problems.items():
        if applies:
            raise ValueError(message)
