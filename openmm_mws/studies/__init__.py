"""Ready-made calculations: one mobility run, a sweep of them, and the paper's figures. All are in reduced units."""
