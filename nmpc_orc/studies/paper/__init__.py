"""`reproduce`: the results of Vaupel et al. (2020), computed afresh and tested claim by claim."""
