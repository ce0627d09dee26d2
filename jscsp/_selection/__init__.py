"""Scale selection: the strongest extremum of a feature over scale."""
