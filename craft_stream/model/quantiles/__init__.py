"""Each symbol's quantiles, from columns that are kept sorted."""
