"""What every verb is built from: wiring, checks, keys, model matrices, fits and replicates."""
