"""The boundary integral equations after a Laplace transform in time. docs/frequency.md explains the method.

A mesh is a surface here, with a single interval of time. Complex values at several frequencies lie side by side as real
numbers, which are called *lanes*. A steady state has the one frequency zero, and one lane.
"""
