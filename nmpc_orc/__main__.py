from nmpc_orc.cli.main import main

main()
