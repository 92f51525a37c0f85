"""Further studies, gathered into one report."""
