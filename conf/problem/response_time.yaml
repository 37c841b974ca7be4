_summary_: place one vehicle for the least mean cost of a response
_target_: fwcli.problems.response.travel:ResponseTimeSettings
