path: null # any image; by default matplotlib's portrait of Grace Hopper
size: 128 # it is cropped to a square of this many pixels
