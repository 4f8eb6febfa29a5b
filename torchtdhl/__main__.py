from torchtdhl.cli import main

main()
