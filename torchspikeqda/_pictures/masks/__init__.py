"""Read segmentation masks as people save them, into a class for each pixel.

`pairing.py` finds each picture's mask, `codings.py` learns how a set of masks writes its classes, and
`reading.py` then turns one mask into class indices.
"""
