"""Which angles a beam may come from, and choosing arcs, collimators and isocentres by geometry."""
