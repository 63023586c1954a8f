Creator "a test"
graph [
  # The same network as ring.graphml, in another order.
  node [ id 0 label "S&atilde;o Paulo" Latitude -23.5 Longitude -46.6 ]
  node [ id 1 label "Oslo" graphics [ x 1 y 2 ] ]
  node [ id 2 label "None" ]
  node [ id 3 label "None" ]
  edge [ source 0 target 1 ]
  edge [ source 0 target 1 LinkSpeedRaw 2500000000.0 LinkNote "has ] in it" ]
  edge [ source 2 target 0 ]
  edge [ source 1 target 2 ]
  edge [ source 2 target 2 ]
]
