"""The benchmark suite: frozen instances, each with its best known solution and its proved bound."""
