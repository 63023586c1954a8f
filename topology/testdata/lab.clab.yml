name: made-up
topology:
  defaults: {kind: linux}
  groups:
    fabric: {kind: nokia_srlinux}
  nodes:
    client:
    leaf: &switch {group: fabric, image: example}
    spine: {<<: *switch}
  links:
    - endpoints: [client:eth1, leaf:e1-5]
    - type: veth
      endpoints:
        - {node: leaf, interface: e1-49}
        - {node: spine, interface: ethernet-1/2}
    - endpoints: ["spine:e1-9", "host:uplink"]
    - {type: dummy, endpoint: {node: leaf, interface: e1-6}}
