"""The paper's figures and the README's picture. docs/paper.md describes them."""
