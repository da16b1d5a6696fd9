// An aquifer from above, 1000 m by 480 m. Water enters upstream, and drains to a river.
// gmsh -2 aquifer.geo
h = 45; // The cell size. The solver refines where it needs to.

Point(1) = {0, 0, 0, h};      Point(2) = {900, 0, 0, h};   Point(3) = {1000, 0, 0, h};
Point(4) = {1000, 480, 0, h}; Point(5) = {920, 480, 0, h}; Point(6) = {0, 480, 0, h};
For k In {1:6}
  Line(k) = {k, k % 6 + 1};
EndFor

// The river.
Point(7) = {860, 160, 0, h}; Point(8) = {930, 330, 0, h};
Spline(7) = {2, 7, 8, 5};

// The spill.
Point(11) = {160, 200, 0, h}; Point(12) = {200, 200, 0, h};
Point(13) = {200, 240, 0, h}; Point(14) = {160, 240, 0, h};
For k In {1:4}
  Line(10 + k) = {10 + k, 11 + k % 4};
EndFor

Curve Loop(1) = {1, 7, 5, 6}; Curve Loop(2) = {2, 3, 4, -7}; Curve Loop(3) = {11:14};
Plane Surface(1) = {1, 3};
Plane Surface(2) = {2};
Plane Surface(3) = {3};

Physical Surface("sand") = {1, 2};
Physical Surface("spill") = {3};
Physical Curve("upstream") = {6};
Physical Curve("river") = {7};
