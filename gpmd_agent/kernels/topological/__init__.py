"""The best total reward with no penalty, one strongly connected component at a time.

``blocks`` copies a component out of the model, ``end_components`` merges the places where a policy
can stay for free, ``values`` solves what remains, and ``bounds`` goes through the components in
topological order (Dai, Mausam, Weld and Goldsmith, 2011). The kernels run only on large models, so
they are always compiled.
"""
