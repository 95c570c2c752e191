<?xml version="1.0"?>
<!-- The unit square. Its tags are in legacy_dolfin_facet_region.xml. -->
<dolfin><mesh celltype="triangle" dim="2">
<vertices size="4"><vertex index="0" x="0" y="0"/><vertex index="1" x="1" y="0"/><vertex index="2" x="1" y="1"/><vertex index="3" x="0" y="1"/></vertices>
<cells size="2"><triangle index="0" v0="0" v1="1" v2="2"/><triangle index="1" v0="0" v1="2" v2="3"/></cells>
</mesh></dolfin>
