name: search # for tables: planes by gradients, with their number and the stopping point cross-validated
schedule: linear
# These are keys of rule=balanced, and giving one of them chooses that rule.
lr: null
drift: null
drift_until: null
patience: null
