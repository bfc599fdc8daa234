"""The posterior by pruning, on the host.

refinement  the rounds for one chain, with more capacity where it needs it
chains      which rates and values of a shared parameter are worth solving
runs        the graph of the segments between one chain's representatives
graph       that graph in terms of rows
solution    the mixture of the chains, its errors, and its limits
"""
