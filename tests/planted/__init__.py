"""A seeded search for wrong answers among problems with planted solutions.

An instance is drawn with its unknowns and rows about 1, which is the *planted scaling*. It is then
stated in other units and rounded. The judges see the rounded data, in NumPy and in float64.
"""
