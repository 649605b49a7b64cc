"""The CasADi stack, for tasks that need not be DCP. It finds local solutions and proves nothing."""
