"""The multiresolution lattice of Nychka, Bandyopadhyay, Hammerling, Lindgren and Sain (2015)."""
