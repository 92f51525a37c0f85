"""One module for each question asked of an ensemble, with figures, the report and the catalog."""
