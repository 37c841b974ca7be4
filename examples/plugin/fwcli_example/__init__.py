"""A small fwcli plugin. The files in conf/ name what it adds."""
