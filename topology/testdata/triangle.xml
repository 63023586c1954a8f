<?xml version="1.0" encoding="ISO-8859-1"?>
<network xmlns="http://sndlib.zib.de/network" version="1.0">
 <networkStructure>
  <nodes coordinatesType="geographical">
   <node id="A"><coordinates><x>10.5</x><y>50.0</y></coordinates></node>
   <node id="B"><coordinates><x>11.0</x><y>51.0</y></coordinates></node>
   <node id="C"/>
  </nodes>
  <links>
   <link id="L1"><source>A</source><target>B</target><preInstalledModule><capacity>40.0</capacity></preInstalledModule></link>
   <link id="L2"><source>B</source><target>C</target><additionalModules><addModule><capacity>9</capacity></addModule></additionalModules></link>
   <link id="L3"><source>C</source><target>A</target></link>
   <link id="L4"><source>B</source><target>A</target><preInstalledModule><capacity>10.0</capacity></preInstalledModule></link>
  </links>
 </networkStructure>
 <demands>
  <demand id="D1"><source>A</source><target>C</target><demandValue>2.5</demandValue>
   <admissiblePaths><admissiblePath id="P0"><linkId>L3</linkId></admissiblePath></admissiblePaths></demand>
  <demand id="D2"><source>C</source><target>B</target><demandValue>4.0</demandValue></demand>
  <demand id="D3"><source>A</source><target>C</target><demandValue>1.0</demandValue></demand>
 </demands>
</network>
