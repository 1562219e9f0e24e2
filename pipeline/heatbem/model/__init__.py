"""A checked problem without units, in the form that the kernels take, and what can be said of it before any solve."""
