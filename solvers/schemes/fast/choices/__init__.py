"""New choices of whom to serve, by which RRHs and in how many streams.

`proposals` come from annealing on a closed-form `estimate`, which joins one of the `air` and one of the `fronthaul`.
`thinning` and `moves` work on solved designs instead. Like `beams`, this is imported only when it is to run.
"""
