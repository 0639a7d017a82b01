"""The QFI of a chain of spins and its light, with the chain's state held as an MPS.

Let Ψ(θ) be the state of spins and light. Continued to a complex θ it is no longer normalised:

    log ‖Ψ(θ + iε)‖² = c ε + F ε² / 2 + …

That norm is the trace of a Hermitian operator on the spins alone, which obeys the two-sided master
equation of Gammelmark and Mølmer with θ + iε on the left and θ − iε on the right. The operator is
expanded as ρ + ε ρ' + …, so there is no finite difference, and all the arithmetic is real. Of the
second order, only the trace is needed.
"""
