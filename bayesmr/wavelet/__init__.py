"""The wavelet covariance Σ = WHHᵀWᵀ.

It is due to Nychka, Wikle and Royle (2002), and to Matsuo, Nychka and Paul (2011).
"""
