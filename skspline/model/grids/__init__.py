"""A fitted surface as a labelled xarray grid."""
