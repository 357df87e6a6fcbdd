"""Where a surface is defined: shapes, cell classification and extension."""
