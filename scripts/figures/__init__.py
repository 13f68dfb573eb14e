"""The paper's figures and the README's picture. docs/theory/paper.md describes them."""
