"""What the global sensitivity methods share: settings, failed draws, tables, warnings and figures."""
