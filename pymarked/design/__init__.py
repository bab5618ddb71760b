"""From a data frame to design frames, and from those to the arrays that the engine takes."""
