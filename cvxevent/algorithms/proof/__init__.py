"""The evidence for claims: certificates, and branch and bound on top of them."""
