# FIGURES passes options on, as in: make figures FIGURES=hydra/launcher=joblib
.PHONY: figures figures-quick

figures: $(READY)
	$(PYTHON) -m experiments.figures $(FIGURES)

figures-quick: $(READY)
	$(PYTHON) -m experiments.figures --quick $(FIGURES)

figure-%: $(READY)
	$(PYTHON) -m experiments.figures $* $(FIGURES)
