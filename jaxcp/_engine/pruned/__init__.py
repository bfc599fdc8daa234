"""The recursion in linear time: over a few candidates, chosen from coarse to fine.

Adjacent rows are grouped into *cells*, each of which holds a small part of a change. One row
represents its cell, with the odds of all its rows. The recursion over the representatives gives
every other row a weight too, and from these weights new cells are cut, until the answer stops
moving. How far it last moved is its error.

    windows    the evidence for a change in short windows around each row: the first weights
    cells      cutting cells by weight
    recursion  the recursion over the representatives, a block at a time
    sweep      that recursion along a series, and the weights of the rows between
    search     a round of refinement, with its error, and all the rounds as a pure function
    gradient   the log evidence over the final cells, and its gradient
"""
