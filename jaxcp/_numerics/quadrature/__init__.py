"""Rules for integrals over one or two parameters. Which to use:

| the integrand | rule |
|---|---|
| is costly, but can be guessed cheaply | `costly` |
| has one peak of any shape | `one_peak`, or `narrowing` where a grid is wanted too |
| has several peaks | `several_peaks` |
| is a sum over segmentations, with bounds on its terms | `branch_and_bound` |
| is on the host, with kinks at known places | `simpson` |
"""
