"""The integrals from which outputs and the balance of bodies are made."""
