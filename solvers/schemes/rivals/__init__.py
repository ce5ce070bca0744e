"""Other people's methods: the field's standard ones, and our readings of the paper's two benchmarks."""
