"""What each draw needs before its outputs: tuned parameters, a start, and its scenarios' results."""
