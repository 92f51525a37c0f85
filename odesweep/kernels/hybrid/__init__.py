"""Events and switches in a state, as jumps that every solver and every derivative treats alike."""
