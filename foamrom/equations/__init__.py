"""The full order model du/dt = R(u), as a list of terms. Read `terms.py` first, then `navier_stokes.py`.

Numbers in brackets are the equations of Sommer, Mieg, Sharma, Skoda and Mönnigmann, "Efficient Adjoint
Petrov-Galerkin Reduced Order Models for fluid flows governed by the incompressible Navier-Stokes equations".
"""
