"""The pictures of groups, changes, mixtures and filled holes."""
