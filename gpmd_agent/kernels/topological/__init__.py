"""Computes the optimal unregularized total reward, one strongly connected component at a time.

``blocks`` copies a component out of the model, ``end_components`` finds the sets of states in which
a policy can stay forever with zero reward (each set is merged into one node), ``values`` solves
what remains, and ``bounds`` goes through the components in topological order (Dai, Mausam, Weld and
Goldsmith, 2011). The kernels run only on large models, so they are always compiled.
"""
