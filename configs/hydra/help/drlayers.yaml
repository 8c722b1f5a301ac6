app_name: drlayers
header: "drlayers: a portfolio that hedges against every distribution near your returns."
footer: Use --cfg job to print the options that a command would run with, and --hydra-help for Hydra's own flags.
template: |
  ${hydra.help.header}

  Examples:
    drlayers                                                   tune on a simulated market
    drlayers data=file data.path=prices.csv                    tune on your prices or returns
    drlayers data=file data.path=prices.csv data.window=250 constraints.upper=0.3
    drlayers ambiguity=rank_crso tuner=grid
    drlayers experiment=backtest data=file data.path=prices.csv
    drlayers -m data.rho=0.5,0.9 seed=0,1,2 hydra/launcher=joblib
    drlayers experiment=gather experiment.sweep=multirun       a sweep as one table

  Choose one of each with group=name:
  $APP_CONFIG_GROUPS
  Set any option with key=value. Add --help to a command to see its own:
  $CONFIG
  ${hydra.help.footer}
