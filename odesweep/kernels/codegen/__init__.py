"""From a problem to LLVM text."""
