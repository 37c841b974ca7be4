_summary_: the distribution behind observations with Gaussian noise
_target_: fwcli.problems.mixtures.deconv:DeconvSettings
