from gpmd_agent.cli import main

main()
