<domain id='1'><name>db</name><memory>1048576</memory>
<metadata><kvmmrc:original xmlns:kvmmrc='urn:kvm-mrc:balance' version='1' statistics-period='7' ballooned-bytes='805306368'/></metadata>
<devices><memballoon model='virtio'/></devices></domain>
