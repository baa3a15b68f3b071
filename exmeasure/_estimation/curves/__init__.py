"""From a solved path to an estimate at lambda = -1."""
