_summary_: Gaussian deconvolution as entropic optimal transport to the observations
_target_: fwcli.problems.matching.entropic:EntropicSettings
