"""Newton's method on a batch of log-likelihoods: `newton` if they are concave, and `climb` if they need not be."""
