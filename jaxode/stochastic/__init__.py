"""Random paths: of stochastic differential equations, and of reaction networks one reaction at a time.

| files                      | job                                                                            |
|----------------------------|--------------------------------------------------------------------------------|
| call                       | Checks a call, and hands it to one of the two programs                         |
| generator, brownian        | Random numbers from a key and a count, and the Brownian path made of them      |
| structure, linearity       | What the trace of the noise function tells                                     |
| methods, dynamics          | One step of dy = f dt + G dW, and all else that changes the state              |
| grid, driver               | The fixed steps, cut into pieces at doses and switches; and the loop over them |
| bridge, passage, records   | Events within a step                                                           |
| derivatives, adjoint, bias | Derivatives path by path, and the refusal of those that would be biased        |
| network, direct, timing    | Gillespie's direct method                                                      |
"""
