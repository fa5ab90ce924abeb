"""What is proven about a solution and its goals. docs/certificate.md has the proofs."""
