"""Long arrays, kept in memory and worked on by loops, so that the code does not grow with the system.

An array is a view that says where each element comes from. Moving data only rearranges that view, and arithmetic is
put off until its result is needed. What has built up by then is fused into one loop for each kind of element, such
as the interior of a stencil and each of its edges.
"""
