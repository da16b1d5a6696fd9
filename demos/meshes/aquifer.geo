// A vertical section, 120 m by 30 m: sand above gravel, and between them silt with a window.
// gmsh -2 aquifer.geo
h = 4; // The cell size. The Darcy velocity is computed on this mesh, so it must resolve the flow.

// The outline, anticlockwise.
Point(1) = {0, 0, 0, h};    Point(2) = {120, 0, 0, h};  Point(3) = {120, 10, 0, h};
Point(4) = {120, 15, 0, h}; Point(5) = {120, 30, 0, h}; Point(6) = {0, 30, 0, h};
Point(7) = {0, 15, 0, h};   Point(8) = {0, 11, 0, h};
For k In {1:8}
  Line(k) = {k, k % 8 + 1};
EndFor

// The silt ends at the window.
Point(9) = {50, 12, 0, h / 3};  Point(10) = {46, 15, 0, h / 2};
Point(11) = {66, 11, 0, h / 3}; Point(12) = {71, 14, 0, h / 2};
Line(9) = {8, 9};   Line(10) = {9, 10};  Line(11) = {10, 7};
Line(12) = {3, 11}; Line(13) = {11, 12}; Line(14) = {12, 4};
Line(15) = {9, 11};

// The spill, in the sand.
Point(13) = {12, 20, 0, h / 2}; Point(14) = {20, 20, 0, h / 2};
Point(15) = {20, 24, 0, h / 2}; Point(16) = {12, 24, 0, h / 2};
Line(16) = {13, 14}; Line(17) = {14, 15}; Line(18) = {15, 16}; Line(19) = {16, 13};

Curve Loop(1) = {1, 2, 12, -15, -9, 8};
Curve Loop(2) = {9, 10, 11, 7};
Curve Loop(3) = {3, -14, -13, -12};
Curve Loop(4) = {16:19};
Curve Loop(5) = {4, 5, 6, -11, -10, 15, 13, 14};
For k In {1:4}
  Plane Surface(k) = {k};
EndFor
Plane Surface(5) = {5, 4};

Physical Surface("gravel") = {1};
Physical Surface("silt") = {2, 3};
Physical Surface("spill") = {4};
Physical Surface("sand") = {5};
Physical Curve("upstream") = {6, 7, 8};
Physical Curve("waterworks") = {2};
Physical Curve("river") = {4};
Physical Curve("sealed") = {1, 3, 5};
