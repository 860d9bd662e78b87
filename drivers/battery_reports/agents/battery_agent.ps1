<#
.SYNOPSIS
Reports this Windows laptop's battery to predis-ems. For Windows PowerShell 5.1 and later.

.DESCRIPTION
Asks Windows for the battery's state, or runs BatteryInfoView if its path is given.
The token is read from -TokenFile, or else from the variable EMS_BATTERY_TOKEN.

.EXAMPLE
.\battery_agent.ps1 -Url http://192.168.1.10:8765 -TokenFile C:\ProgramData\ems\token.txt

.EXAMPLE
.\battery_agent.ps1 -Folder \\server\batteries -BatteryInfoView C:\Tools\BatteryInfoView.exe
#>
[CmdletBinding(DefaultParameterSetName = 'Push')]
param(
    [Parameter(Mandatory, ParameterSetName = 'Push')] [string] $Url,
    [Parameter(ParameterSetName = 'Push')] [string] $TokenFile,
    [Parameter(Mandatory, ParameterSetName = 'Drop')] [string] $Folder,
    [string] $Id = [Environment]::MachineName,
    [string] $BatteryInfoView,
    [ValidateRange(1, 3600)] [int] $Every = 10,
    [switch] $Once
)
$ErrorActionPreference = 'Stop'
$ProgressPreference = 'SilentlyContinue'

function Get-ProgramExport {
    $file = [IO.Path]::GetTempFileName()
    try {
        Start-Process -FilePath $BatteryInfoView -ArgumentList '/sxml', "`"$file`"" -Wait
        return , [IO.File]::ReadAllBytes($file)
    } finally {
        Remove-Item -LiteralPath $file
    }
}

# The same rows as BatteryInfoView's tab export, with a column for each battery.
function Get-WindowsExport {
    $capacities = @(Get-CimInstance -Namespace root/wmi -ClassName BatteryFullChargedCapacity)
    $rows = 'Power State', 'Current Capacity Value', 'Full Charged Capacity', 'Voltage', 'Charge/Discharge Rate'
    foreach ($battery in Get-CimInstance -Namespace root/wmi -ClassName BatteryStatus) {
        $full = ($capacities | Where-Object InstanceName -eq $battery.InstanceName).FullChargedCapacity
        if (-not $full) { continue }
        $state = if ($battery.PowerOnline) { 'AC Power' } else { 'Discharging' }
        $rate = if ($battery.Discharging) { -[long] $battery.DischargeRate } else { $battery.ChargeRate }
        $cells = $state, "$($battery.RemainingCapacity) mWh", "$full mWh",
            "$($battery.Voltage) millivolts", "$rate milliwatts"
        $rows = foreach ($i in 0..4) { $rows[$i] + "`t" + $cells[$i] }
    }
    return , [Text.Encoding]::UTF8.GetBytes(($rows -join "`r`n") + "`r`n")
}

function Send-Export([byte[]] $Body) {
    if ($Folder) {
        $unfinished = Join-Path (Convert-Path -LiteralPath $Folder) "$Id.tmp"
        [IO.File]::WriteAllBytes($unfinished, $Body)
        Move-Item -LiteralPath $unfinished -Destination (Join-Path $Folder "$Id.txt") -Force
        return
    }
    $request = @{
        Uri                = $Url.TrimEnd('/') + '/battery/' + [Uri]::EscapeDataString($Id)
        Method             = 'Post'
        Body               = $Body
        ContentType        = 'application/octet-stream'
        Headers            = @{ Authorization = "Bearer $token" }
        TimeoutSec         = 10
        MaximumRedirection = 0
        UseBasicParsing    = $true
    }
    Invoke-WebRequest @request | Out-Null
}

$token = if ($TokenFile) { Get-Content -LiteralPath $TokenFile -Raw } else { $env:EMS_BATTERY_TOKEN }
$token = "$token".Trim()
if ($Url -and -not $token) { throw '-Url needs -TokenFile, or the variable EMS_BATTERY_TOKEN.' }

while ($true) {
    try {
        if ($BatteryInfoView) { Send-Export (Get-ProgramExport) } else { Send-Export (Get-WindowsExport) }
        if ($Once) { exit 0 }
    } catch {
        Write-Warning "Not reported: $_"
        if ($Once) { exit 1 }
    }
    Start-Sleep -Seconds $Every
}
